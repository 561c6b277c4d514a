"""The bundled studies, most of which repeat an experiment of one of the source papers. `catalogue` lists them."""
