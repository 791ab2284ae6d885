"""Where the observed rows cannot speak for the missing ones, and what is done there."""
