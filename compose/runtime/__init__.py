"""What both engines share: settings, clock, memory layout, delays, noise and recording."""
