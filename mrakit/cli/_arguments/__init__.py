"""The grammar of the command line. It imports no numerical library, so help comes at once."""
