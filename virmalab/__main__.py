from virmalab.cli import main

main(prog_name="virmalab")
