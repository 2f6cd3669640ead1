"""5G's LDPC code and transport blocks, for every package that decodes. `nr` makes them public."""
