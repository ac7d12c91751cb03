"""The backend plugins that ship with ttgp. Each imports its library only when it is used."""
