"""What a method is made of: rules, directions, searches, first steps and restarts."""
