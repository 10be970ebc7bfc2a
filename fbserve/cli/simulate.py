import click
@click.command("simulate")
def command(): pass
