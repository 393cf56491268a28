//! `trial [MUTANT]` runs the Plan that each line of its input names, as a path or as `subject:seed`.
//! It answers with the mutants that the Plan reached, or says why it failed and ends. With a second
//! argument it also writes the shrunk Plan to that file, to be kept as a regression.

use treefall::Plan;
use treefall_engine::mutant;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let Some(number) = std::env::args().nth(1) {
        mutant::switch_on(number.parse()?);
    }
    let subjects = treefall::subjects();
    for name in std::io::stdin().lines() {
        let name = name?;
        let plan = match name.split_once(':') {
            Some((subject, seed)) => {
                let subject = subjects.iter().find(|it| it.name() == subject);
                (subject.ok_or("no such subject")?).plan_from_seed(seed.parse()?)
            }
            None => Plan::load(name, &subjects)?,
        };
        if let Err(failure) = plan.run() {
            println!("{}", failure.to_string().replace('\n', " "));
            if let Some((file, shrunk)) = std::env::args()
                .nth(2)
                .and_then(|it| Some((it, plan.shrink()?)))
            {
                std::fs::write(file, shrunk.to_string())?;
            }
            break;
        }
        println!("{:?}", mutant::take_reached());
    }
    Ok(())
}
