"""What users get back: results, histories, progress bars and stored states."""
