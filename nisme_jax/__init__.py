"""Find sensor, actuator and switching attacks in recordings of a plant."""
