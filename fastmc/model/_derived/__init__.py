"""Functions of a result's draws: derived quantities, and draws from distributions they define."""
