"""`team_production`: the CES model of output in teams."""
