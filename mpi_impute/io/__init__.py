"""Reading and writing tables. This package knows file formats, and no statistics.

`dataset.open_files` and `dataset.open_arrays` are the ways in. `paths` finds the files, `sharing`
divides them among the ranks, a module of `readers` opens each, and `coercion` turns the stored
values into the types of `columns`. `writers` holds the ways out.
"""
