"""A folder for each paper, one for the 5G uplink, one for other real links, and `common`.

They are written on the public API alone, to be read and copied. Each folder has the same files:

- ``system.py``: what is simulated, with the paper's numbers
- ``methods.py``: what is compared, and how each is trained
- ``measures.py``: from a system and methods to a table
- ``figures.py``: from tables to figures
- ``studies.py``: a function for each experiment, which joins these, and ``EXPERIMENTS``
"""
