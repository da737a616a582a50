from dynmkt.cli import run

run()
