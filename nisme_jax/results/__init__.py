"""What a rule returns, and the collectors of events and health that both rules use."""
