"""What official purchases did to yields, in the habitat model (Kaminska and Zinna 2014, §VI.B)."""
