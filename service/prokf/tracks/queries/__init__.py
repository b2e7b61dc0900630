"""Reading a session without changing it: forecasts, history, health and exports."""
