"""The derivatives of the user's functions, in whichever modes the functions allow."""
