"""Layers pickled by versions 0.1 and 0.2 name this class. They are given today's effort as they open."""


class Effort:
    pass
