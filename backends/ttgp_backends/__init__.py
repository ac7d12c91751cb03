"""The backend plugins that ship with ttgp."""
