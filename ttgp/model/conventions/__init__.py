"""What attributes say of a field: its units, where its grid lies, and the variables that describe it."""
