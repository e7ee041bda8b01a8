"""What every layer needs: checks on options, tables of names, plotting."""
