"""Write a network as a RAW file, by editing the file that it came from, or else an empty one.

``changes`` compares the network with what that file reads as. The other modules each bring one
kind of record up to date, through the ``draft``, and ``writer`` calls them.
"""
