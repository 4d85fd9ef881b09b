"""One reader for each kind of table. A reader finds rows and cells; it does not judge what they mean."""
