"""How fits start and climb, and the methods that need no start. All is in standard units."""
