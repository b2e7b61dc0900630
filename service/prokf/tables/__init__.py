"""Reading recordings as people save them, and writing estimates back."""
