package shop;

import jakarta.persistence.Entity;
import jakarta.persistence.GeneratedValue;
import jakarta.persistence.Id;

/** One item sold. Hibernate takes its ids from the table purchase_seq, in blocks of 50. */
@Entity
public class Purchase {
  @Id @GeneratedValue private Long id;
  private String customer;

  /** For Hibernate. */
  protected Purchase() {}

  Purchase(String customer) {
    this.customer = customer;
  }
}
