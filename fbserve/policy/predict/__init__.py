"""What the policy learns and forecasts: step times, output lengths and returning conversations."""
