"""From a validated study to the stages that simulate one unit of it."""
