"""A room with an on/off heater."""
