"""How each outage fares at one dispatch: its state, its violations and its actions."""
