"""`CDDMEqualizer`."""
