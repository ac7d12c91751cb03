"""What the metadata of a field means: its units and calendar, where its grid lies, and what describes it."""
