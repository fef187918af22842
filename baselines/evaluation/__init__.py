"""Running policies, and measuring their profit, regret and effect on the grid."""
