from mpi_impute.cli.main import main

main()
