"""PSS/E's text files: RAW cases of versions 23 to 36, and the participation factors beside them.

``lexer`` splits lines into fields, ``layouts`` and ``sections`` give the fields their names, and
``reader`` turns the records into MATPOWER's struct. ``fields`` lists what becomes of each field,
and ``writing`` writes RAW files. The package may import the size limits of ``tabular``.
"""
