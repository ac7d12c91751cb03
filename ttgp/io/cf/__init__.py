"""The CF conventions and those of the NetCDF user guide, for every format that holds named arrays."""
