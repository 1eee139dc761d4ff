"""What operators can do and ask. The admin API, the commands and the console are its faces."""
