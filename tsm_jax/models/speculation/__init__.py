"""The speculation model of Barillas and Nimark (2016): bond traders with private signals."""
