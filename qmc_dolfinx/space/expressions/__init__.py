"""The user's expressions, apart from any mesh: parsed, evaluated, bounded and separated."""
