"""Private. From stored replications to measures, tables, figures and the report page."""
