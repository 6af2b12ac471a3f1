name: dense
num_aps: 10
num_users: 10
num_paths: 6
rician_db: 10.0
