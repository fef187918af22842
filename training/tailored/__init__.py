"""PPO fitted to storage: its networks, its advantages and its optimiser."""
