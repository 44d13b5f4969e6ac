"""The dispatch. ``rounds`` keeps the limits after each outage, and ``penalised`` prices them."""
