"""Files become tables of typed columns, and lists of links."""
