"""The packed map. docs/omap-format.md gives the layout."""
