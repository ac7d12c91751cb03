"""Missing cells under the Kronecker preconditioner. Start at `projection`."""
