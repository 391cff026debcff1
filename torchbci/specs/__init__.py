"""Steps as plain data: building, describing, and the recipes of configurations."""
