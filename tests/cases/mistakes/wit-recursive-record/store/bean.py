# The WIT is read before this is built.
