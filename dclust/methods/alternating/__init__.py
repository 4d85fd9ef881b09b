"""The driver of all methods that assign rows and update prototypes in turn."""
