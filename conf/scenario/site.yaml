# Files are relative to where the command was typed. With no files this is the bundled Etoile site.
name: site
aps: null
paths: null
users: null  # without paths: positions for the paper's path model, which takes the next two settings
num_paths: 6
rician_db: 10.0
encoding: null  # code page of tables that are neither UTF-8 nor UTF-16
