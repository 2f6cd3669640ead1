"""`DiffusionDemapper`, and what it shares with the other demappers."""
