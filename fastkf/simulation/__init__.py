"""From a validated sweep to the stages that simulate one unit of it."""
