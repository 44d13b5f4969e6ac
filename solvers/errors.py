"""What the solvers raise when they cannot take a model or an option."""


class ModelError(ValueError):
    """The model is not a smooth, continuous problem; the message names the component."""


class OptionError(ValueError):
    """An option is unknown, or its value is out of range."""


class SolverUnavailable(ImportError):
    """A solver needs a package that is not installed; the message says how to install it."""
