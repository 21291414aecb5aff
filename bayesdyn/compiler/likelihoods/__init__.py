"""The likelihood of one record at given parameters, with its gradient and its states."""
