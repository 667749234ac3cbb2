"""From the user's pytrees and closures to flat arrays and one traced program."""
