"""From files as people save them to readings and tables of stations."""
