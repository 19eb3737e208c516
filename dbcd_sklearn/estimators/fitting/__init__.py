"""The course of one fit: its session, its tasks, and what it tells the user."""
