from vcjax.cli import main

main(prog_name="vcjax")
