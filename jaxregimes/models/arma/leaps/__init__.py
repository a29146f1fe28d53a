"""Independence moves of a switching ARMA between the modes that earlier draws have found."""
